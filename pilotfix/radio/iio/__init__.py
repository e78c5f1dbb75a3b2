"""Boards that are reached through libiio."""
