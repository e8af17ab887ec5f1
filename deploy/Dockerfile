# From the repository's root: docker build -f deploy/Dockerfile -t dcavity .
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY dcavity /source/dcavity
RUN pip install --no-cache-dir "/source[cluster,s3]" && rm -r /source \
    && useradd --create-home --uid 1000 dcavity

USER 1000
WORKDIR /home/dcavity
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
CMD ["dcavity", "--help"]
