"""The campaign that repeats the article, and the tables of docs/article.md."""
