"""The study of Shang and Haberman, run again."""
