"""Reranking and embeddings."""

__all__: list[str] = []
