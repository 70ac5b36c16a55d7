"""The HTTP server. Its routes are public; its Python is private, and may change in any release.

Each folder imports only from those below it:

openai/, anthropic/   the API dialects: routes, and translation to and from the engine's types
http/                 what all dialects share: the app, middleware, body limits, streaming, uvicorn
core/                 a request in flight, the backlog and metrics
ipc/                  the socket to the engine process, and both of its ends

A new dialect is a folder like anthropic/, and an entry in dialects.py.

Private.
"""
