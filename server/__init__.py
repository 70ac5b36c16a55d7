"""The HTTP server. Its routes are public; its Python is not.

Each folder imports only from those below it:

openai/   an API dialect: its routes, and the translation to and from plain requests and deltas
http/     what all dialects share: the app, middleware, body limits, streaming, uvicorn
core/     a request in flight, the backlog and metrics
ipc/      the socket to the engine process, and both of its ends

A new dialect is a folder like openai/, and an entry in dialects.py.
"""

__all__: list[str] = []
