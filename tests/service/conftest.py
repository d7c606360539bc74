import uvloop


def pytest_asyncio_loop_factories():
    """Devices and links are tested on the loop that the daemon runs."""
    return {"uvloop": uvloop.new_event_loop}
