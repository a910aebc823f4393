# The bank example at http://127.0.0.1:8080/: docker-compose -f nginx/compose.yaml up --build
services:
  gempool:
    build:
      context: ..
      dockerfile: nginx/Dockerfile
    volumes:
      - home:/var/lib/gempool
      - site:/var/lib/gempool-nginx
    healthcheck:
      test: ["CMD", "gempool", "status", "app"]
      interval: 5s
      start_period: 300s
    # Longer than the setting stop-timeout.
    stop_grace_period: 50s
    restart: unless-stopped

  nginx:
    image: nginx:1.22
    depends_on:
      gempool:
        condition: service_healthy
    volumes:
      - site:/etc/nginx/conf.d:ro,nocopy
    ports:
      - "127.0.0.1:8080:8080"
    restart: unless-stopped

volumes:
  home:
  site:
