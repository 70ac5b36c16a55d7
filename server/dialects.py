"""The APIs that the server speaks. The first also gets every path that no other claims."""

from klpm.server.anthropic.routes import ANTHROPIC
from klpm.server.openai.routes import OPENAI

DIALECTS = (OPENAI, ANTHROPIC)
