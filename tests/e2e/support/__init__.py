"""What the end-to-end tests share: the binary, the DreamDB SDK, and servers on loopback."""

import pytest

pytest.register_assert_rewrite("support.oracle")
