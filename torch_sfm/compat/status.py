"""Upgrades of what a status file holds."""

from torch_sfm.trees import Tree


def upgrade_status(status: Tree, modified_at: float) -> Tree:
    """Give an older status.json a pace, that of the chain's whole life, and a time, that of the file."""
    pace = status.get("seconds", 0) / status["step"] if status["step"] else None
    return {"seconds_per_step": pace, "written_at": modified_at} | status
