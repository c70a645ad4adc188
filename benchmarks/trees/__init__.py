"""Work on a whole tree, beside rclone and restic."""
