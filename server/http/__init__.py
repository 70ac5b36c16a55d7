"""What every API shares: the app, middleware, body limits and the uvicorn server. Private."""
