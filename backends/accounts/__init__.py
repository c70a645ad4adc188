"""Who may log on: users and groups, their passwords, and the rights of the one who is asking."""
