"""Proofs that anyone can check. docs/certificates.md has the argument."""
