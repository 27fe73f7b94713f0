"""The ways to begin training, and the stages that follow."""
