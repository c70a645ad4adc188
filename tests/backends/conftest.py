import pytest


@pytest.fixture
def alice(store):
    return store.session(store.accounts.get("alice"))


@pytest.fixture
def bob(store):
    return store.session(store.accounts.get("bob"))


@pytest.fixture
def admin(store):
    return store.administrator()
