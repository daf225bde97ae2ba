"""Campaigns: many replications of many release profiles, stored chunk by chunk."""
