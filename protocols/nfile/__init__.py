"""NFILE, the Symbolics file access protocol of RFC 1037. Section numbers here are that paper's."""
