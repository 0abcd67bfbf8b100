import pytest


@pytest.fixture(params=[False, True], ids=["succeeds-without-the-defence", "fails-with-it"])
def is_defended(request, warm_host):
    return request.param
