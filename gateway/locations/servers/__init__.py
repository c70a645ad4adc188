"""Other file servers as locations, each reached through its protocol's client."""
