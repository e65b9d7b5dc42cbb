"""The search when steps come whole from the kernel or from EPANET. It finds schedules, and proves nothing."""
