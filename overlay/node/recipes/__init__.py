"""The caller's side of `lock`, `update` and `scan`, once for peers and for `ApiClient`.

Each is made of calls that are safe to repeat, and is handed those calls and a clock. It imports no
event loop: where the calls block instead of suspending, `api.blocking` runs it to its end.
"""
