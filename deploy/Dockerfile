# From the root of the checkout: docker build -f deploy/Dockerfile -t quota .
# The project's checks do not build this image.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -buildvcs=false -o /quota ./quota && mkdir /empty

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /quota /quota
COPY --from=build --chown=65532:65532 /empty /tmp
COPY --from=build --chown=65532:65532 /empty /data
USER 65532:65532
# The default store and the rejects file are in the working folder.
WORKDIR /data
VOLUME /data
ENTRYPOINT ["/quota"]
