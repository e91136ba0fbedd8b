"""What can be calculated without sampling: mean-field theory and one loop."""
