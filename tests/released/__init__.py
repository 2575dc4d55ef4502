"""What release 0.1.0 (commit 0e097d7) offered must go on working. The stored files never change."""
