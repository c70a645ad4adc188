"""The web console: files for every account, and a view of the gateway for administrators."""
