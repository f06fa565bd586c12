# Gadgetron on 127.0.0.1:9002, passing scans to the nrmc server in connect mode. From the root of a clone:
#   GADGETRON_IMAGE=IMAGE docker compose -f docker/compose.yaml up --build
services:
  gadgetron:
    # One of Gadgetron's run-time images.
    image: ${GADGETRON_IMAGE:?Set it to an image of Gadgetron}
    ports:
      # MRD has no authentication, so publish on loopback only.
      - 127.0.0.1:9002:9002
    volumes:
      - ../config_xml/nrmc_nonrigid_connect.xml:/opt/conda/envs/gadgetron/share/gadgetron/config/nrmc_nonrigid_connect.xml:ro
      - ../config_xml/nrmc_translation_connect.xml:/opt/conda/envs/gadgetron/share/gadgetron/config/nrmc_translation_connect.xml:ro

  nrmc:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    # The chains name 127.0.0.1 port 9003. Sharing Gadgetron's loopback makes that true, and hides the server from all else.
    network_mode: service:gadgetron
    command: [--host, 127.0.0.1]
    environment:
      NRMC_PORT: "9003"
    volumes:
      - data:/data
    restart: on-failure

volumes:
  data:
