"""Code shared by NFILE and QFILE, the Lisp machine file protocols. Sections are RFC 1037's."""
