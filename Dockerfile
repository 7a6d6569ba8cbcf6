# The daemon and its command line. The lab is not in the image.
ARG BUILD_IMAGE=golang:1.26-bookworm
ARG RUNTIME_IMAGE=debian:12-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
ARG VERSION=
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /out/spoofgate ./cmd/spoofgate
# Authorities for webhooks over HTTPS, which a slim base lacks.
RUN mkdir /out/certs && if [ -f /etc/ssl/certs/ca-certificates.crt ]; then cp /etc/ssl/certs/ca-certificates.crt /out/certs; fi

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/spoofgate /usr/bin/spoofgate
COPY --from=build /out/certs/ /usr/share/spoofgate/certs/
COPY LICENSE /usr/share/doc/spoofgate/
COPY deploy/spoofgate.example.yaml deploy/spoofgate.inline.example.yaml /usr/share/spoofgate/
# Mount a volume at /var/lib/spoofgate, or the state ends with the container.
ENV STATE_DIRECTORY=/var/lib/spoofgate OVS_RUNDIR=/run/openvswitch SSL_CERT_DIR=/etc/ssl/certs:/usr/share/spoofgate/certs
ENTRYPOINT ["/usr/bin/spoofgate"]
CMD ["run"]
