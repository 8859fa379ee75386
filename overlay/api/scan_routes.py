"""The routes that list the store a page at a time."""

from overlay.api.openapi import Endpoint
from overlay.api.query import Call, Query
from overlay.api.schemas import PageView
from overlay.core.scans import PAGE_KEYS
from overlay.node.node import Node


class ScanApi:
    _node: Node

    async def scan(self, call: Call) -> PageView:
        query = call.query
        return await self._page(query, query.raw("prefix") if "prefix" in query else b"")

    async def scan_signed(self, call: Call) -> PageView:
        return await self._page(call.query, None)

    async def _page(self, query: Query, prefix: bytes | None) -> PageView:
        start = query.hexadecimal("start") if "start" in query else b""
        count = query.whole("count", 1, PAGE_KEYS) if "count" in query else PAGE_KEYS
        page = await self._node.page(prefix, start, count, query.timeout_s(), wait=False)
        return PageView.of(page)


SCAN_ENDPOINTS = (
    Endpoint(
        "GET",
        "/v1/keys",
        ScanApi.scan,
        "One page of the keys with a prefix, in order. There are more unless next is null.",
        PageView,
        optional=("prefix", "start", "count", "timeout"),
    ),
    Endpoint(
        "GET",
        "/v1/signed/entries",
        ScanApi.scan_signed,
        "One page of all signed values as they are stored, for a backup.",
        PageView,
        optional=("start", "count", "timeout"),
    ),
)
