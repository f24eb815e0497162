import pytest

from account import Account, debug_release


def pytest_addoption(parser):
    parser.addoption("--debug-binaries", action="store_true")
    parser.addoption("--without", metavar="FUNCTION:ACTION")


@pytest.fixture(scope="session")
def account(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("account")
    account = Account(folder, debug_release(folder / "release") if request.config.getoption("debug_binaries") else None)
    with account.running():
        yield account
