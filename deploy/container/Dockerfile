# From the top of the checkout:  docker build -f deploy/container/Dockerfile -t shiftcast:0.1.0 .
FROM python:3.12-bookworm AS build
WORKDIR /source
COPY pyproject.toml setup.py README.md LICENSE ./
COPY codec codec
COPY overlay overlay
COPY node node
# The import stops the build if the C backend did not compile.
RUN python -m venv /opt/shiftcast \
    && /opt/shiftcast/bin/pip install --no-cache-dir . \
    && /opt/shiftcast/bin/python -c "import shiftcast.codec._native"

FROM python:3.12-slim-bookworm
COPY --from=build /opt/shiftcast /opt/shiftcast
RUN install -d -o 10001 -g 10001 /data /channel /ticket
ENV PATH=/opt/shiftcast/bin:$PATH SHIFTCAST_LISTEN=:7000
USER 10001:10001
WORKDIR /data
EXPOSE 7000/tcp 7000/udp
ENTRYPOINT ["shiftcast"]
CMD ["--help"]
