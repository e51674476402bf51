import pytest


@pytest.fixture
def said(monkeypatch):
    """The start-up messages."""
    messages = []
    monkeypatch.setattr("torch_gen_est.callback.fit.rank_zero_info", messages.append)
    return messages
