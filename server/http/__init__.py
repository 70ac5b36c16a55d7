"""What every API shares: the app, middleware, body limits and the uvicorn server."""

__all__: list[str] = []
