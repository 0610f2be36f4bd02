"""Microscopes' files keep all their pixels, and their optics give each channel its PSF."""

import json
import struct
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
import tifffile
from PIL import ImageCms

from torchdr.batch import deblur_files, process_files
from torchdr.files.kernels import described_kernel

czi = pytest.importorskip("pylibCZIrw.czi")

RNG = np.random.default_rng(0)
PLANES = RNG.integers(1, 4000, (3, 24, 20), "u2")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def converted(name):
    assert not process_files(name, "out", lambda x: x, version=1).failed
    with tifffile.TiffFile("out/a.ome.tif") as file:
        return [each.asarray() for each in file.series], file.ome_metadata


def record_of(name, kernel="microscope", **settings):
    return json.loads(
        deblur_files(name, "out", kernel, iterations=2, **settings).report.read_text()
    )


@pytest.mark.parametrize("compression", [None, "zstd0:", "zstd1:"])
def test_czi_scenes_keep_their_pixels_and_their_own_size(compression):
    with czi.create_czi("a.czi", compression_options=compression) as file:
        for z, plane in enumerate(PLANES):
            file.write(plane[..., None], plane={"Z": z}, scene=0)
        file.write(PLANES[0, :16, :, None].copy(), location=(600, 400), plane={"Z": 0}, scene=1)
    np.testing.assert_equal(converted("a.czi")[0], [PLANES, PLANES[0, :16]])


def test_a_colour_czi_mosaic_has_its_colours_and_an_empty_gap():
    with czi.create_czi("a.czi") as file:
        for place in ((0, 0), (8, 8)):
            file.write(np.full((8, 8, 3), (20, 60, 200), "u1"), location=place)
    (result,), _ = converted("a.czi")
    assert (result[0, 0].tolist(), result[0, 12].tolist()) == ([200, 60, 20], [0, 0, 0])


def save_lif(images, axes="XYZ", attachment=""):
    """No library writes LIF. All its images have one name."""

    def text(value):
        return struct.pack("<BI", 0x2A, len(value)) + value.encode("utf-16-le")

    def block(head):
        return struct.pack("<II", 0x70, len(head)) + head

    elements, blocks = [], []
    for k, image in enumerate(images):
        dimensions = "".join(
            f'<DimensionDescription DimID="{"XYZ".index(axis) + 1}" NumberOfElements="{n}" '
            f'Origin="0" Length="{(n - 1) * 2e-7}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
            for axis, n, stride in zip(axes, image.shape[::-1], image.strides[::-1], strict=False)
        )
        channel = (
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" BytesInc="0" '
            'BitInc="0" NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" LUTName="Grey" '
            'IsLUTInverted="0">'
            "<ChannelProperty><Key>DyeName</Key><Value>EGFP</Value></ChannelProperty>"
            "</ChannelDescription>"
        )
        elements.append(
            f'<Element Name="Series"><Data><Image>{attachment}<ImageDescription><Channels>{channel}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{image.nbytes}" MemoryBlockID="MemBlock_{k}"/></Element>'
        )
        head = struct.pack("<BQ", 0x2A, image.nbytes) + text(f"MemBlock_{k}")
        blocks.append(block(head) + image.tobytes())
    project = f'<Element Name="All"><Children>{"".join(elements)}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{project}</LMSDataContainerHeader>'
    Path("a.lif").write_bytes(block(text(xml)) + b"".join(blocks))


def test_lif_series_of_one_name_all_arrive_with_their_dye():
    save_lif(PLANES)
    series, xml = converted("a.lif")
    np.testing.assert_equal(series, list(PLANES))
    assert 'Name="EGFP"' in xml


def test_an_xz_scan_is_one_image():
    save_lif(PLANES[:1], "XZ")
    series, xml = converted("a.lif")
    assert np.array_equal(series[0], PLANES[0])
    assert 'SizeY="24"' in xml


def test_a_snapshot_beside_a_stack_is_copied():
    save_lif([PLANES, PLANES[0]])
    assert "no stack were copied" in " ".join(record_of("a.lif", "gaussian:1:1")["notes"])
    with tifffile.TiffFile("out/a.ome.tif") as file:
        stack, snapshot = (each.asarray() for each in file.series)
    assert not np.array_equal(stack, PLANES)
    assert np.array_equal(snapshot, PLANES[0])


def test_a_confocal_lif_states_its_optics():
    settings = (
        '<Attachment><ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46">'
        '<Detector Channel="1" IsActive="0"/><Detector Channel="2" IsActive="1"/>'
        '<MultiBand Channel="1" LeftWorld="400" RightWorld="450"/>'
        '<MultiBand Channel="2" LeftWorld="500" RightWorld="550"/>'
        "</ATLConfocalSettingDefinition></Attachment>"
    )
    save_lif([PLANES], attachment=settings)
    record = record_of("a.lif")
    assert record["optics"] == [{"aperture": 1.3, "wavelength": 0.525, "index": 1.46}]
    assert "confocal" in record["notes"][0]


def save_ome(lens, **more):
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2, **more}
    tifffile.imwrite("a.ome.tif", PLANES, photometric="minisblack", metadata=metadata)
    xml = tifffile.tiffcomment("a.ome.tif")
    xml = xml.replace(
        "<Image ", f'<Instrument ID="I"><Objective ID="O" {lens}/></Instrument><Image '
    )
    xml = xml.replace('"Channel:0:1"', '"Channel:0:1" EmissionWavelength="450"')
    unit = 'EmissionWavelength="0.0006" EmissionWavelengthUnit="mm"'
    tifffile.tiffcomment("a.ome.tif", xml.replace('"Channel:0:2"', f'"Channel:0:2" {unit}'))


def test_each_channel_gets_the_psf_of_its_wavelength():
    save_ome('LensNA="1.2" Immersion="Water"')
    optics = record_of("a.ome.tif", dtype="float32")["optics"]
    assert optics == [
        None,
        *({"aperture": 1.2, "wavelength": w, "index": 1.333} for w in (0.45, 0.6)),
    ]
    result = tifffile.imread("out/a.ome.tif")
    assert np.array_equal(result[0], PLANES[0])
    record_of("a.ome.tif", "microscope:1.2:0.6:1.333:0.2", dtype="float32")
    by_hand = tifffile.imread("out/a.ome.tif")
    np.testing.assert_allclose(result[2], by_hand[2], atol=0.1)
    assert not np.allclose(result[1], by_hand[1], atol=0.1)


def test_missing_optics_are_asked_for_by_name():
    save_ome('Immersion="Other"')
    error = record_of("a.ome.tif")["error"]
    assert "does not state the numerical aperture, the immersion's index;" in error


@pytest.mark.parametrize(("bits", "white"), [(12, 4095), (10, 65535)])
def test_significant_bits_say_where_white_is_unless_the_values_pass_it(bits, white):
    save_ome("", SignificantBits=bits)
    process_files("a.ome.tif", "out", lambda x: 1 - x)
    assert np.array_equal(tifffile.imread("out/a.ome.tif"), white - PLANES)


def test_a_kernel_in_an_srgb_tiff_is_made_linear():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tifffile.imwrite("psf.tif", np.array([[128, 255, 128]], "u1"), iccprofile=profile)
    kernel = described_kernel("psf.tif", 2, linear=True).kernel
    assert kernel[0, 0] / kernel[0, 1] == pytest.approx(0.216, abs=1e-3)


def test_a_colour_nd2_has_red_first(monkeypatch):
    """No library writes ND2, so this stands in for the reader, which gives blue first."""
    file = MagicMock(is_rgb=True, shape=(8, 8, 3), sizes=dict.fromkeys("YXS"), metadata=None)
    file.__enter__.return_value, file.voxel_size.return_value = file, (1, 1, 1)
    file.to_dask.return_value = np.full((8, 8, 3), (20, 60, 200), "u1")
    monkeypatch.setattr("nd2.ND2File", lambda path: file)
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(99))
    assert converted("a.nd2")[0][0][0, 0].tolist() == [200, 60, 20]


def test_a_psf_is_resampled_for_each_series():
    for name, sizes in (("a.ome.tif", (0.2, 0.3)), ("psf.ome.tif", (0.1,))):
        with tifffile.TiffWriter(name, ome=True) as writer:
            for size in sizes:
                writer.write(PLANES[0], metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
    notes = " ".join(record_of("a.ome.tif", "psf.ome.tif")["notes"])
    assert "to 0.2 × 0.2" in notes
    assert "to 0.3 × 0.3" in notes
