# An example that has not been run. From the repository's root:
#   docker build -f examples/deploy/Dockerfile -t klpm .                      for CPUs
#   docker build -f examples/deploy/Dockerfile -t klpm-gpu --target gpu .
#   docker build -f examples/deploy/Dockerfile -t klpm-router --target router .
FROM python:3.11-slim-bookworm AS router
RUN pip install --no-cache-dir vllm-router==0.1.17
USER nobody
ENTRYPOINT ["python", "-m", "vllm_router.launch_router", "--host", "0.0.0.0"]

FROM python:3.11-bookworm AS wheel
COPY . /src
RUN pip wheel --no-deps --wheel-dir /dist /src && cp /src/constraints.txt /dist

# This one keeps a compiler, because Triton needs one at run time.
FROM python:3.11-bookworm AS gpu
RUN --mount=from=wheel,source=/dist,target=/dist \
    pip install --no-cache-dir -c /dist/constraints.txt /dist/*.whl && useradd --create-home klpm
USER klpm
ENTRYPOINT ["klpm", "serve", "--host", "0.0.0.0"]

FROM python:3.11-slim-bookworm AS cpu
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -r /var/lib/apt/lists
RUN --mount=from=wheel,source=/dist,target=/dist \
    pip install --no-cache-dir -c /dist/constraints.txt --index-url https://download.pytorch.org/whl/cpu torch \
    && pip install --no-cache-dir -c /dist/constraints.txt /dist/*.whl && useradd --create-home klpm
USER klpm
ENTRYPOINT ["klpm", "serve", "--host", "0.0.0.0"]
