"""What the report, the view and ``cn.plot`` share: signals, pictures, words and ranking."""
