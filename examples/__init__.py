"""Workflows that show Stepmeter at work. Each runs against `stepmeter dev`: python -m examples.tool_loop"""
