"""The APIs that the server speaks. The first also words the errors of paths that none claims."""

from klpm.server.anthropic.routes import ANTHROPIC
from klpm.server.openai.responses.routes import RESPONSES
from klpm.server.openai.retrieval.routes import RETRIEVAL
from klpm.server.openai.routes import OPENAI

DIALECTS = (OPENAI, RESPONSES, RETRIEVAL, ANTHROPIC)
