"""Operations on snapshots: diff, restore, scheduling and expiry, and repair."""
