"""Which database a URL stands for."""

from pathlib import Path
from urllib.parse import unquote

from wtyd.data.sql.database import Database
from wtyd.data.sql.postgres import Postgres
from wtyd.data.sql.sqlite import Sqlite
from wtyd.errors import WtydError
from wtyd.passwords import revealed_url


def database_at(url: str) -> Database:
    """URLs are written as for SQLAlchemy. The name of one of its drivers, as in `postgresql+psycopg`, is ignored."""
    scheme, _, address = revealed_url(url).partition("://")
    match scheme.lower().partition("+")[0]:
        case "postgresql" | "postgres":
            return Postgres(address)
        case "sqlite" if address.startswith("/") and address[1:] and "?" not in address:
            file = Path(address[1:]).expanduser()
            return Sqlite(file if file.exists() else Path(unquote(str(file))))
        case "sqlite":
            raise WtydError("An SQLite URL is three slashes and a path, as in sqlite:///shop.db. Write it so.")
    raise WtydError(f"Cannot use a {scheme}:// URL. Give sqlite:///FILE, postgresql://USER@HOST/DATABASE or a file.")
