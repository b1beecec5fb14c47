"""URLs of receivers and providers, kept as their owners wrote them."""

from urllib.parse import quote, urlsplit

from yarl import URL

_LEFT_ALONE = "%/?:@!$&'()*+,;=[]"


def url_as_given(text: str) -> URL:
    """`URL(text)` would rewrite escapes such as %2F, and so break a token or a signature in the path or the query.

    Only what cannot go in a request line is escaped. Raises ValueError.
    """
    url, parts = URL(text), urlsplit(text)
    return URL.build(
        scheme=url.scheme,
        authority=url.raw_authority,
        path=quote(parts.path, _LEFT_ALONE),
        query_string=quote(parts.query, _LEFT_ALONE),
        encoded=True,
    )
