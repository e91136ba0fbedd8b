from torch_sfm.cli import main

raise SystemExit(main())
