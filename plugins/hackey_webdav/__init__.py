"""`hackey serve`: the vault over WebDAV and in a browser, on loopback. It has no Python API.

cli                      the command
server                   HTTP: connections, and the bodies of requests
app                      who is let in, and what every response carries
methods, conditions      what each request means
propfind                 a listing, as a WebDAV client reads it
page                     a folder, or an error, as a browser shows it
resources, moves         the vault as WsgiDAV sees it
turns                    how many transfers run at once
statuses, urls           errors as HTTP statuses, and paths as URLs
"""
