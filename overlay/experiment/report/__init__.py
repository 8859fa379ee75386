"""The HTML reports of a run and of a sweep. Each is one file that fetches nothing."""
