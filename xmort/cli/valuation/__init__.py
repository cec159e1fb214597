"""The parts of ``xmort value``: its flags, the basis that they build, and the further studies."""
