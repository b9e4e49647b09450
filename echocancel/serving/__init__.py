"""`echocancel serve`: a `Timeline` for each WebSocket, so that a program in any language can use one.

`running` is the way in. Only `options` can be imported without the `serve` extra.

May import: agents, calls
"""
