"""What the Lisp machines' file protocols share. Section numbers here are RFC 1037's."""
