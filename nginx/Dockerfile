# gempool and its examples. Build it from the top of the source tree, as compose.yaml does.
FROM debian:12-slim

COPY scripts/install-packages /src/scripts/
RUN /src/scripts/install-packages build && rm -rf /var/lib/apt/lists/*

COPY . /src
RUN /src/autogen.sh \
    && mkdir /build \
    && cd /build \
    && /src/configure --prefix=/usr/local \
    && make -j"$(nproc)" \
    && make install \
    && ldconfig \
    && rm -rf /build

# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --system gempool \
    && install -d -o gempool -m 700 /var/lib/gempool \
    && install -d -o gempool /var/lib/gempool-nginx

USER gempool
ENV GEMPOOL_HOME=/var/lib/gempool
ENTRYPOINT ["/src/nginx/container-start"]
CMD ["/usr/local/lib/gempool/examples/bank.so"]
