#!/bin/bash
# Build an image of the server and reconstruct a scan in it, with no Docker engine and no registry. Not part of CI.
#   sudo docker/check.sh WORK [cpu|cuda|openrecon]...
# Needs Debian's buildah, debootstrap and iproute2, and pip. WORK keeps the Debian base for the next run, and the logs.
# shellcheck disable=SC2015,SC2016
set -euo pipefail

[ $# -gt 0 ] || { echo "Usage: $0 WORK [cpu|cuda|openrecon]..." >&2; exit 2; }
clone=$(realpath "$(dirname "$0")/..")
mkdir -p "$1"
work=$(realpath "$1")
shift
scratch=$(mktemp -d "$work/scratch.XXXXXX")
network=nrmc-check-$$
export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker # The OCI format drops the health check.
buildah=(buildah --storage-driver vfs --root "$scratch/storage" --runroot "$scratch/run")

clean_up() {
    if [ -e "/run/netns/$network" ]; then
        ip netns pids "$network" | xargs --no-run-if-empty kill -KILL || true
        ip netns delete "$network"
    fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

fail() {
    echo "FAILED: $* The logs are in $work." >&2
    exit 1
}

# This machine's mirror, pip settings and certificates are lent to each build, and reach no image.
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)}
[ -n "$mirror" ] || fail "apt knows no Debian mirror. Run apt-get update, or set DEBIAN_MIRROR."
echo "deb $mirror bookworm main" > "$scratch/sources.list"
{
    echo "[global]"
    python3 -m pip config list | sed -nE "s/^[^.]*\.+(index-url|proxy|trusted-host)='(.*)'/\1 = \2/p" | tac | sort -suk1,1
} > "$scratch/pip.conf"
certificates=${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}

make_base() {
    if [ ! -d "$work/base" ]; then
        debootstrap --variant=minbase bookworm "$scratch/base" "$mirror"
        rm -rf "$scratch"/base/var/{cache/apt/archives/*.deb,lib/apt/lists/*,log/bootstrap.log}
        truncate --size 0 "$scratch"/base/etc/{apt/sources.list,hostname,resolv.conf}
        mv "$scratch/base" "$work/base"
    fi
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add "$container" "$work/base" /
    "${buildah[@]}" config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${buildah[@]}" commit --rm "$container" base
}

build() { # TAG DOCKERFILE FLAG...
    "${buildah[@]}" build --pull-never --tag "$1" --file "$clone/docker/$2" "${@:3}" \
        --volume "$scratch/sources.list:/etc/apt/sources.list:ro" \
        --secret "id=pip.conf,src=$scratch/pip.conf" --secret "id=ca.crt,src=$certificates" "$clone"
}

build_image() {
    "${buildah[@]}" inspect --type image "$1" > /dev/null 2>&1 && return
    case $1 in
    cpu) build cpu Dockerfile --build-arg BASE=localhost/base ;;
    cuda) build cuda Dockerfile --build-arg BASE=localhost/base --build-arg EXTRAS=cuda12 ;;
    openrecon)
        build_image cpu
        container=$("${buildah[@]}" from --pull-never localhost/cpu)
        metadata=$("${buildah[@]}" run "$container" -- python -m gadgets.mrd.openrecon | base64 --wrap 0)
        "${buildah[@]}" rm "$container"
        build openrecon openrecon.Dockerfile --build-arg BASE=localhost/cpu --build-arg "METADATA=$metadata"
        ;;
    esac
}

# Under chroot isolation a container has its caller's network, so ours get one with nothing but loopback.
inside() { # COMMAND..., as the image's user or as $other_user
    nsenter "--net=/run/netns/$network" "${buildah[@]}" run ${other_user:+--user "$other_user"} "$container" -- "$@"
}

configured() { "${buildah[@]}" inspect --format "{{range .Docker.Config.$1}}{{println .}}{{end}}" "$container" | grep .; }

await() { # TEXT, in the log of check_image's server
    for _ in {1..300}; do
        grep -q "$1" "$log" && return
        [ -e "/proc/$server" ] || break
        sleep 1
    done
    fail "The server did not log '$1'."
}

check_image() {
    local image=$1 log=$work/$1-server.log root start health user server init checks=0
    container=$("${buildah[@]}" from --pull-never "localhost/$image")
    root=$("${buildah[@]}" mount "$container")
    mapfile -t start < <(configured Entrypoint || configured Cmd)
    mapfile -t health < <(configured Healthcheck.Test | tail -n +2)

    [ -z "$(find "$root"/{root,run,tmp,usr/bin} -name 'gcc*' -o -name pyproject.toml -o -name pip.conf -o -name ca.crt)" ] &&
        ! grep -rqF "$mirror" "$root/etc/apt/sources.list" "$root/var/log" "$root/var/lib/apt" ||
        fail "The image holds a compiler, the source or this machine's settings."
    echo "$image: $(du -sm "$root" | cut -f1) MB"

    # doctor exits with 1 where CuPy finds no GPU.
    inside "${start[@]}" doctor > "$work/$image-doctor.log" 2>&1 || [ "$image" = cuda ] || fail "nrmc doctor failed."
    [ "$image" != cuda ] || inside python - < "$clone/docker/check_kernels.py" || fail "The kernels do not compile."
    ! inside "${health[@]}" > /dev/null 2>&1 || fail "The health check passes without a server."

    : > "$log" # Before the server starts, or await could read the last run's.
    inside "${start[@]}" --spool-gb 1 >> "$log" 2>&1 &
    server=$!
    await "listening on"
    inside "${health[@]}" || inside "${health[@]}" || fail "The server did not become healthy."
    init=$(pgrep --ns "$(ip netns pids "$network" | sed -n 1p)" --nslist net --exact tini)
    user=$(stat --format %u "/proc/$(pgrep --parent "$init")")
    if [ "$image" = openrecon ]; then
        [ "$user" = 0 ] || fail "OpenRecon needs root."
        "${buildah[@]}" inspect --format '{{range $k, $v := .Docker.Config.Labels}}{{println $k $v}}{{end}}' "$container" |
            sed -n 's/.*openrecon.metadata:1.1.0 //p' | base64 --decode > "$work/openrecon-label.json"
        grep -q '"emitter": "raw"' "$work/openrecon-label.json" || fail "The image has no OpenRecon label."
    else
        [ "$user" != 0 ] || fail "The server runs as root."
    fi

    inside "${start[@]}" simulate scan.h5 --size tiny
    inside "${start[@]}" send scan.h5 -o received &
    while [ -e "/proc/$!" ]; do
        inside "${health[@]}" > /dev/null || fail "The health check failed during the scan."
        checks=$((checks + 1))
        sleep 3
    done
    wait $! || fail "nrmc send failed."
    await idle
    inside python - < "$clone/docker/check_results.py" || fail "The results are wrong."
    [ ! -e "$root/data/spool" ] || fail "The spool is not in a volume."
    [ "$(grep -c 'a connection from' "$log")" = 1 ] || fail "Health checks were logged."
    grep -q "capped at 1 GB" "$log" || fail "A flag did not reach the server."
    [ -n "$(find "$root"/{tmp,opt/nrmc} -name '*.nbc' -uid "$user")" ] || fail "No kernel was cached."

    kill -TERM "$init"
    wait "$server" && grep -q stopped "$log" || fail "The server did not stop cleanly."

    if [ "$image" = cpu ]; then
        find "$root/tmp" -mindepth 1 -delete # As in a new container with the same volume.
        other_user=4321:4321 inside "${start[@]}" recon scan.h5 -o other --motion none --set iterations=1 ||
            fail "nrmc recon failed for another user."
        [ -n "$(find "$root/tmp" -name '*.nbc' -uid 4321)" ] || fail "No kernel was cached for another user."
    fi
    "${buildah[@]}" rm "$container" > /dev/null
    echo "$image: passed, as user $user, with $checks health checks during the scan"
}

for image in "${@:-cpu}"; do
    [[ $image =~ ^(cpu|cuda|openrecon)$ ]] || fail "There is no image $image: give cpu, cuda or openrecon."
done
ip netns add "$network"
ip -netns "$network" link set lo up
echo "Making the base; see $work/base.log"
make_base > "$work/base.log" 2>&1
for image in "${@:-cpu}"; do
    echo "Building $image; see $work/$image-build.log"
    build_image "$image" > "$work/$image-build.log" 2>&1
    check_image "$image"
done
