# Redis, with Webdis as its HTTP front. Redis is the main process, so it gets the stop signal and saves.
cd /tmp
/usr/bin/webdis /etc/webdis.json &
exec /usr/bin/redis-server --bind 127.0.0.1 --dir /data "$@"
