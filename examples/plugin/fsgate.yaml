# After `pip install ./examples/plugin`, this serves alice's files to `curl gopher://127.0.0.1:7070`.
store:
  backend: {type: split, directory: pieces, size: 1GiB, piece: 64MiB}
  scrub: 30d
users:
  alice: {}
listeners:
  - {protocol: gopher, tcp: 7070, user: alice}
gopher:
  banner: The museum's files
