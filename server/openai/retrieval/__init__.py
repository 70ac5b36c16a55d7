"""Reranking and embeddings. Private."""
