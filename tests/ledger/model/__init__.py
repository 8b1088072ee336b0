import pytest

pytest.register_assert_rewrite("tests.ledger.model.machine", "tests.ledger.model.plan_machine")
