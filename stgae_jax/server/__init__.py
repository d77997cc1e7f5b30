"""The WebSocket server and its page."""
