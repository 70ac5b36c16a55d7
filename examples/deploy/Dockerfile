# An example that has not been run. From the repository's root:
#   docker build -f examples/deploy/Dockerfile -t klpm .
# The compiler stays in the image, because Triton needs one at run time.
FROM python:3.11-bookworm
COPY . /src
RUN pip install --no-cache-dir -c /src/constraints.txt /src && useradd --create-home klpm
USER klpm
EXPOSE 8000
ENTRYPOINT ["klpm", "serve", "--host", "0.0.0.0"]
