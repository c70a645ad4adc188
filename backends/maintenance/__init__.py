"""Operations on a whole store: check, repair, backup, scrub, trim and device monitoring."""
