"""Rank, reward and activate."""

from fastapi import APIRouter

router = APIRouter(tags=["Azure Personalizer"])
