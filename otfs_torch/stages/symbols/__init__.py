"""Stages that detect the symbols."""
