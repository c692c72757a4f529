"""What each release wrote and offered, one folder a release. `make` adds one, and `test_released` opens them all."""
