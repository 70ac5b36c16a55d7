"""The APIs that the server speaks. The first also words the errors of paths that none claims."""

from klpm.server.openai.routes import OPENAI

DIALECTS = (OPENAI,)
